"""What every part needs of the machine: files, stored records, workers and progress."""
