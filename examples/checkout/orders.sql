CREATE TABLE lines (order_id INT NOT NULL, item TEXT NOT NULL, count INT NOT NULL);
INSERT INTO lines VALUES (1, 'tea', 2), (1, 'cup', 1), (2, 'tea', 3), (2, 'pot', 1), (3, 'tea', 1), (3, 'pot', 9);
