"""The scene that shows, on one received vector, what each detector assumes and what it decides."""
