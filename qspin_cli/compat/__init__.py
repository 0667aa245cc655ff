"""What only the files and the seeds of earlier releases need."""
