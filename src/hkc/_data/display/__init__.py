"""What a figure needs: colours, sections, and values to colour by."""
