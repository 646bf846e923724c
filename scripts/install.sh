#!/usr/bin/env bash
# Installs those of the named programs that are missing, with the system's package manager.
# `postgres` stands for the PostgreSQL server with its contrib modules and client programs.
set -euo pipefail

is_installed() {
  command -v "$1" >/dev/null || [ -x "/usr/sbin/$1" ] && return
  case $1 in
    postgres) compgen -G '/usr/lib/postgresql/*/bin/initdb' >/dev/null ;;
    postgis) compgen -G '/usr/share/postgresql/*/extension/postgis.control' >/dev/null ;;
    *) false ;;
  esac
}

as_root() {
  if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi
}

install() {
  if command -v apt-get >/dev/null; then
    case $1 in postgres) set -- postgresql ;; pgpool) set -- pgpool2 ;; postgis) set -- postgresql-postgis ;;
      node | npm) set -- nodejs npm ;;
      java | javac) set -- default-jdk-headless ;; esac
    as_root apt-get update -qq
    as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$@"
  elif command -v dnf >/dev/null; then
    case $1 in postgres) set -- postgresql-server postgresql-contrib ;; pgpool) set -- postgresql-pgpool-II ;; esac
    as_root dnf install -y "$@"
  elif command -v brew >/dev/null; then
    case $1 in postgres) set -- postgresql@17 ;; pgpool) set -- pgpool-ii ;; esac
    brew install "$@"
    brew link "$@"
  else
    echo "error: $1 is not installed, and there is no apt-get, dnf or brew to install it with" >&2
    exit 1
  fi
}

for program in "$@"; do
  is_installed "$program" || { echo "Installing $program ..."; install "$program"; }
done
