"""The objects that users hold. They compute nothing, and hand each question to a layer below."""
