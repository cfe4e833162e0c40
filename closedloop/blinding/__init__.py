"""What a blind session shows. Everything here lists what may pass, so whatever is added elsewhere stays hidden."""
