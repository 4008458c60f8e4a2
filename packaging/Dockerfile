# The recovery daemon. After ./dev package:
#   docker build -f packaging/Dockerfile -t flextx build/package
#   docker run -v "$PWD/flextx.toml:/etc/flextx/flextx.toml:ro" flextx
ARG BASE=debian:12-slim
FROM $BASE

COPY *.deb /tmp/packages/
# Where no mirror can be reached, the packages that it depends on may lie beside it.
RUN { apt-get -o Acquire::Retries=0 update || true; } && \
    DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends /tmp/packages/*.deb && \
    rm -rf /tmp/packages /var/lib/apt/lists/*

USER nobody
ENV FLEXTX_CONFIG=/etc/flextx/flextx.toml
ENTRYPOINT ["flextx"]
CMD ["daemon"]
