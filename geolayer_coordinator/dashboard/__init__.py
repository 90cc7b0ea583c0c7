"""The dashboard: one page of plain HTML, CSS and JavaScript, and the server behind it."""
