ARG BASE=debian:12-slim
FROM $BASE

COPY serve-postgres /usr/local/bin/

# A base made on the host has the server already, for engines whose containers reach no mirror.
RUN if [ ! -x /usr/lib/postgresql/15/bin/postgres ]; then \
      mkdir -p /etc/postgresql-common/createcluster.d && \
      echo 'create_main_cluster = false' >/etc/postgresql-common/createcluster.d/flextx.conf && \
      apt-get update --error-on=any && \
      DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends postgresql-15 && \
      rm -rf /var/lib/apt/lists/*; \
    fi && \
    chmod 755 /usr/local/bin/serve-postgres && \
    install -d -o nobody /srv/postgres

USER nobody
CMD ["serve-postgres", "/srv/postgres", "0.0.0.0", "5432"]
