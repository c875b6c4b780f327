"""G.711, AAC and Opus: how they are described and packed. Nothing here decodes AAC or Opus."""
