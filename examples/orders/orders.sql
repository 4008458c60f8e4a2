-- For PostgreSQL.
CREATE TABLE orders (
  id uuid PRIMARY KEY,
  sku text NOT NULL,
  total numeric(12, 2) NOT NULL,
  placed_at timestamptz NOT NULL,
  is_gift boolean NOT NULL,
  details jsonb NOT NULL
);
