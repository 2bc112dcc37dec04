"""The flow of a transfer, the EM loop, and one folder for each match."""
