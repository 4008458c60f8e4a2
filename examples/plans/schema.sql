-- For each of the four databases.
CREATE TABLE offers (name VARCHAR(20) PRIMARY KEY, is_open INT NOT NULL DEFAULT 1);
CREATE TABLE bookings (trip INT NOT NULL, offer VARCHAR(20) NOT NULL, PRIMARY KEY (trip, offer));
INSERT INTO offers (name) VALUES ('northwest'), ('united'), ('hertz'), ('hilton'), ('sheraton'), ('ramada'), ('bistro'), ('diner'), ('theatre');
