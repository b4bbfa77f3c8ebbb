"""How many problems of each set are solved, by checks that are the sets' own."""
