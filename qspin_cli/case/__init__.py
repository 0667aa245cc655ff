"""From text to frozen, validated cases. Every message about input is written here."""
