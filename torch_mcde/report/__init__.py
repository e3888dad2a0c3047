"""What a person sees of a run.

`gather` and `reasons` ask the detector for all that a report shows, as the plain data of `findings`. `text`
and `png` render that data, and know nothing of the detector. Another format is one more file like them.

`html` renders the page. It also shows the `details`, which `gather_details` and `gather_pictures` collect.

With a backbone, `gather_images` takes the place of `gather`. `overlays` draws maps over images, and `pixel_auroc`
measures them against masks. For readings over time, `gather_series` takes that place, and adds a `timeline`,
which `png_timeline` draws.
"""
