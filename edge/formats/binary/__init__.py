"""What the decoders of binary messages share: frames, fields and numbering."""
