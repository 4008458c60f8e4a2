CREATE TABLE items (name TEXT PRIMARY KEY, count INT NOT NULL);
INSERT INTO items VALUES ('cup', 10), ('pot', 5), ('tea', 20);
