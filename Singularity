Bootstrap: docker
From: debian:12.11-slim

%files
    lfibids /src/lfibids
    scripts /src/scripts
    README.md /src/README.md
    constraints.txt /src/constraints.txt
    pyproject.toml /src/pyproject.toml
    setup.cfg /src/setup.cfg

%post
    /src/scripts/install-image.sh && rm -rf /src

%environment
    export PATH=/opt/lfibids/bin:$PATH
    export LFIBIDS_COMPILED=/opt/lfibids/compiled
    export LFIBIDS_TEMPLATEFLOW=/opt/templateflow
    export TEMPLATEFLOW_AUTOUPDATE=0
    export PYTHONNOUSERSITE=1

%runscript
    exec lfibids "$@"
