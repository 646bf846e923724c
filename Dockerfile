# The store is a PostgreSQL inside this image. Give it the backend's major version if you can.
ARG POSTGRES=17

FROM rust:1.95-bookworm AS build
WORKDIR /source
COPY . .
RUN cargo install --locked --path . --root /built

FROM postgres:${POSTGRES}-bookworm
# For a backend URL with sslmode=verify-full.
COPY --from=build /etc/ssl/certs/ca-certificates.crt /etc/ssl/certs/
COPY --from=build /built/bin/accache /usr/local/bin/
RUN install -d -o postgres -g postgres /var/lib/accache
USER postgres
# Mount accache.toml here. The store goes beside it.
WORKDIR /var/lib/accache
EXPOSE 6432 9432
# The base image has SIGINT, which would not let open transactions end.
STOPSIGNAL SIGTERM
ENTRYPOINT ["accache"]
CMD ["serve"]
