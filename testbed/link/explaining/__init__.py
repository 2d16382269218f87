"""What limits a link: the diagnosis, and its wording as findings."""
