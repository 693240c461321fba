name: recorded
