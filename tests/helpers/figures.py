"""Reading what a figure shows."""


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]
