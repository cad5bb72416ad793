"""Starting the processes of a run: who they are, how they meet, and which devices each takes."""
