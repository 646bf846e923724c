-- The backend of docker-compose.yml: the film data, the proxy's role, and the role `demo` for clients.
\ir ../sql/films.sql

\set password accache
\set tables 'director, film, role, actor, place, genre'
\ir ../sql/setup.sql

CREATE ROLE demo LOGIN PASSWORD 'demo';
GRANT SELECT, INSERT, UPDATE, DELETE ON :tables TO demo;
