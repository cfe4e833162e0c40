"""Figures and HTML reports. A figure is Plotly's JSON, so the browser console and the reports draw the same ones."""
