FROM debian:12.11-slim

COPY . /src
RUN /src/scripts/install-image.sh && rm -rf /src

ENV PATH=/opt/lfibids/bin:$PATH \
    LFIBIDS_COMPILED=/opt/lfibids/compiled \
    LFIBIDS_TEMPLATEFLOW=/opt/templateflow \
    TEMPLATEFLOW_AUTOUPDATE=0 \
    PYTHONNOUSERSITE=1

ENTRYPOINT ["lfibids"]
