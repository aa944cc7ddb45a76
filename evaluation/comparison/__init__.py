"""Several policies on one problem: training them, scoring them, and what comes of it."""
