"""Movement compensation on arrays. A *pose* is the 4 by 4 transform from the device's frame to the head's."""

STEP = 0.05  # seconds from one pose to the next, and of the fade between them
