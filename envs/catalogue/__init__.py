"""The problems that come with the library, one a file."""
