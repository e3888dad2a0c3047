"""What a person sees of a run.

`gather` turns the `Outcome` of a detector's `score_all` into the plain data of `findings`. `gather_rows`,
`gather_images` and `gather_series` add what only their kind of input has, such as `reasons`, `overlays`, the
`pixel_auroc` or a `timeline`. `gather_details` and `gather_pictures` collect the `details` that the page lists.

`text`, `png` and `html` render that data, and know nothing of the detector. Another format is one more file like them.
"""
