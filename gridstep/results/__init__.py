"""What a run leaves behind: its recording, its verdicts, and their exports."""
