# Build in the repository's root:  docker build -f deploy/Dockerfile -t mmdew .

FROM python:3.13-slim AS base
# Numba keys its cache by CPU model, so code compiled for the build machine would be compiled again on every other
# one. Naming a model that all nodes can run keeps the cache valid.
ENV PATH=/opt/mmdew/bin:$PATH \
    NUMBA_CACHE_DIR=/opt/mmdew/jit \
    NUMBA_CPU_FEATURES=""

FROM base AS base-amd64
ENV NUMBA_CPU_NAME=x86-64-v3

FROM base AS base-arm64
ENV NUMBA_CPU_NAME=generic

FROM base-${TARGETARCH} AS build
# For a smaller image without Schema Registry formats: --build-arg EXTRAS=
ARG EXTRAS=avro,protobuf
WORKDIR /src
COPY pyproject.toml constraints.txt README.md LICENSE ./
COPY mmdew_core mmdew_core
COPY worker worker
COPY schemas schemas
COPY deploy/warm.py ./
RUN python -m venv /opt/mmdew
RUN /opt/mmdew/bin/pip install --quiet --no-cache-dir --constraint constraints.txt ".[$EXTRAS]"
RUN /opt/mmdew/bin/pip uninstall --yes pip
RUN /opt/mmdew/bin/python -I warm.py
RUN chmod -R a+rX /opt/mmdew

FROM base-${TARGETARCH}
COPY --from=build /opt/mmdew /opt/mmdew
USER 10001:10001
ENV MMDEW_HTTP=9464 \
    MMDEW_LOG_FORMAT=json
EXPOSE 9464
ENTRYPOINT ["mmdew"]
CMD ["run"]
