"""Problems that users already have: model files, and Gymnasium environments with a table."""
