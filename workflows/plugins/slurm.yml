# Each stage becomes a Slurm job. Run lfibids where sbatch is, with a work folder (-w) and an
# installation that the compute nodes see. Match --cpus-per-task to --omp-nthreads.
plugin: SLURM
plugin_args:
  sbatch_args: --cpus-per-task=2 --mem=6G --time=01:00:00
  max_jobs: 50
