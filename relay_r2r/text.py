"""Decode text files as people's editors and instruments save them."""

from __future__ import annotations

import codecs


def encoding_of(head: bytes) -> str:
    """The encoding of a file that starts with ``head``.

    Whatever is not Unicode reads as Latin-1. Keys and numbers are ASCII, so a wrong guess at the
    code page can only garble a comment or a label.
    """
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    sample = head[:512]
    if sample[1::2].count(0) > len(sample) // 4:
        return "utf-16-le"
    if sample[0::2].count(0) > len(sample) // 4:
        return "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head, final=False)
    except UnicodeDecodeError:
        return "latin-1"
    return "utf-8-sig"


def decode(data: bytes) -> str:
    """``data`` as text, without byte-order marks or a DOS end-of-file mark."""
    encoding = encoding_of(data)
    if encoding == "latin-1":
        data = data.removeprefix(codecs.BOM_UTF8)
    return data.decode(encoding, errors="replace").replace("\ufeff", "").rstrip("\x1a\x00")
