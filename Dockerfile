# Any Debian-like image with Python 3.11 and its venv module will do.
ARG BASE_IMAGE=python:3.11-slim-bookworm

FROM ${BASE_IMAGE} AS build
# For a build with no network, from a mounted folder of wheels.
ARG PIP_NO_INDEX
ARG PIP_FIND_LINKS
ENV PATH=/opt/mrfseg/venv/bin:$PATH \
    PIP_DISABLE_PIP_VERSION_CHECK=1
WORKDIR /source

COPY requirements.txt ./
RUN python3 -m venv /opt/mrfseg/venv \
    && pip install --no-cache-dir --no-compile --no-deps --requirement requirements.txt

# The image is read-only in use, so the bytecode is made now: all but that of the packages' tests.
COPY pyproject.toml README.md LICENSE NOTICE ./
COPY bids_mrfseg bids_mrfseg
RUN pip wheel --no-cache-dir --no-deps --wheel-dir /wheels . \
    && pip install --no-cache-dir --no-compile --no-deps /wheels/*.whl \
    && pip check \
    && pip uninstall --yes pip setuptools \
    && python -m compileall -q -j 0 -x /tests/ --invalidation-mode unchecked-hash /opt/mrfseg/venv/lib

COPY scripts/container /opt/mrfseg
RUN for target in $(sh /opt/mrfseg/cpu_targets.sh); do \
        NUMBA_CPU_NAME="$target" NUMBA_CPU_FEATURES="" NUMBA_CACHE_DIR="/opt/mrfseg/kernels/$target" \
            python -I /opt/mrfseg/compile_kernels.py || exit; \
    done \
    && cp LICENSE NOTICE /opt/mrfseg \
    && chmod a+x /opt/mrfseg/*.sh \
    && chmod -R a+rX /opt/mrfseg

FROM ${BASE_IMAGE}
COPY --from=build /opt/mrfseg /opt/mrfseg
RUN ln -s /opt/mrfseg/launch.sh /usr/local/bin/bids-mrfseg \
    && ln -s /opt/mrfseg/launch.sh /usr/local/bin/mrfseg

ARG VERSION
ARG REVISION
ARG CREATED
ARG SOURCE
LABEL org.opencontainers.image.title="bids-mrfseg" \
    org.opencontainers.image.description="Segments T1w brain MRI into grey matter, white matter and CSF" \
    org.opencontainers.image.licenses="Apache-2.0" \
    org.opencontainers.image.version="${VERSION}" \
    org.opencontainers.image.revision="${REVISION}" \
    org.opencontainers.image.created="${CREATED}" \
    org.opencontainers.image.source="${SOURCE}"

ENTRYPOINT ["bids-mrfseg"]
CMD ["--help"]
