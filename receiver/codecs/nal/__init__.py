"""What H.264 and H.265 share on the way from packets to pictures. A `NalSyntax` holds what differs."""
