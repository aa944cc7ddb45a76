"""Results for people: tables, figures and the HTML page. Costs are positive here."""
