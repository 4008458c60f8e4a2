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
    volumes:
      - postgres:/srv/postgres

  mysql:
    image: flextx-test-mysql:${IMAGE_TAG:?}
    container_name: ${COMPOSE_PROJECT_NAME:?}-mysql
    environment:
      PASSWORD: ${PASSWORD:?}
    ports:
      - "127.0.0.1:${MYSQL_PORT:-3306}:3306"
    volumes:
      - mysql:/srv/mysql

networks:
  default:
    name: ${COMPOSE_PROJECT_NAME:?}

volumes:
  postgres:
  mysql:
