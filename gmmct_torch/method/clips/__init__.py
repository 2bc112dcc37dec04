"""What only clips need: which frames to fit on, and grades that change from frame to frame."""
