"""Side chains that lie in the wrong rotamer, which no exchange of labels can put right."""
