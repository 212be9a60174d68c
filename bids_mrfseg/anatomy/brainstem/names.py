"""The numbers and the names of the parts."""

from enum import IntEnum


class Part(IntEnum):
    """By FreeSurfer's numbers. Its table has no middle peduncles, and leaves theirs free."""

    MIDBRAIN = 173
    PONS = 174
    MEDULLA = 175
    SCP = 178
    LEFT_MCP = 187
    RIGHT_MCP = 188


NAMES = {
    Part.MIDBRAIN.value: "Midbrain",
    Part.PONS.value: "Pons",
    Part.MEDULLA.value: "Medulla",
    Part.SCP.value: "SCP",
    Part.LEFT_MCP.value: "Left-MCP",
    Part.RIGHT_MCP.value: "Right-MCP",
}
