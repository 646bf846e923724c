CREATE TYPE "Role" AS ENUM ('USER', 'ADMIN');
CREATE TABLE users (
  id bigint PRIMARY KEY, uid uuid UNIQUE, email varchar(255) UNIQUE, name text, role "Role", active boolean,
  settings jsonb, tags varchar(20)[], address inet, created_at timestamptz, "deletedAt" timestamp(3)
);
CREATE TABLE posts (
  id bigint PRIMARY KEY, user_id bigint, title varchar(200), body text, state int, price numeric(8, 2),
  score float8, published_at timestamp(6), day date
);
CREATE TABLE comments (id int PRIMARY KEY, post_id bigint, user_id bigint, body text, created_at timestamptz);

INSERT INTO users
SELECT i, ('00000000-0000-0000-0000-00000000000' || i)::uuid, 'u' || i || '@example.com', 'User ' || i,
  (enum_range(NULL::"Role"))[1 + i % 2], i < 4, '{"theme": "dark", "size": 2, "due": "2024-03-01"}', '{a,b}', '10.0.0.1',
  timestamptz '2024-03-01 12:00Z' + i * interval '1 day'
FROM generate_series(1, 5) i;
INSERT INTO posts
SELECT i, 1 + i % 5, 'Post ' || i, 'Body', i % 3, i * 1.5, i / 4.0, timestamp '2024-03-01 12:00' + i * interval '1 day',
  date '2024-03-01' + i
FROM generate_series(1, 20) i;
INSERT INTO comments SELECT i, 1 + i % 20, 1 + i % 5, 'Comment ' || i, '2024-04-01Z' FROM generate_series(1, 60) i;
