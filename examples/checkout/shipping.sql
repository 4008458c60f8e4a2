CREATE TABLE shipments (order_id INT NOT NULL, charge INT NOT NULL, approved_by TEXT NOT NULL);
