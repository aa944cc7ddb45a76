"""What every layer needs: errors, argument checks, safe writing, progress and array types."""
