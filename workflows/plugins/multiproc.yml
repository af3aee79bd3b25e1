# Nipype's own process pool on one machine. It takes its limits from --nprocs and --mem.
plugin: MultiProc
