"""The small patches of full cells: fitting them, and finding their results again."""
