# The test servers. scripts/servers builds the images and sets the variables.
# Host ports are explicit because one that Docker picks changes when the container restarts.

services:
  postgres:
    image: flextx-test-postgres:${IMAGE_TAG:?}
    container_name: ${COMPOSE_PROJECT_NAME:?}-postgres
    environment:
      PASSWORD: ${PASSWORD:?}
    ports:
      - "127.0.0.1:${POSTGRES_PORT:-5432}:5432"
    # Keepalives do not cover a reply that a vanished client never acknowledges. This gives up on it
    # after 13 seconds instead of 15 minutes.
    sysctls: &impatient
      net.ipv4.tcp_retries2: 5
    volumes:
      - postgres:/srv/postgres

  mysql:
    image: flextx-test-mysql:${IMAGE_TAG:?}
    container_name: ${COMPOSE_PROJECT_NAME:?}-mysql
    environment:
      PASSWORD: ${PASSWORD:?}
    ports:
      - "127.0.0.1:${MYSQL_PORT:-3306}:3306"
    sysctls: *impatient
    volumes:
      - mysql:/srv/mysql

networks:
  default:
    name: ${COMPOSE_PROJECT_NAME:?}

volumes:
  postgres:
  mysql:
