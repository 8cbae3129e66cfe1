"""Writes the samples that need xlwt, XlsxWriter, hdf5storage and ReadStat's C library.

Run it in this folder. The panel is that of make.R.
"""

import ctypes
import datetime

import hdf5storage
import numpy as np
import xlsxwriter
import xlwt

MONTHS = [datetime.date(2001, month, 1) for month in (3, 4, 5)] * 2
PANEL = {
    "id": [1, 1, 1, 2, 2, 2],
    "t": MONTHS,
    "x": [0, 1, 2, 5, None, 0],
    "d": ["keep", "keep", "replace", "keep", "replace", None],
    "y": [0.5, 1234.5, None, -1, 0.1, 2],
}


def old_workbook():
    book = xlwt.Workbook()
    book.add_sheet("About").write(0, 0, "Two buses")
    sheet = book.add_sheet("Buses")
    sheet.write(0, 0, "A title")
    as_date = xlwt.easyxf(num_format_str="YYYY-MM-DD")
    formulas = {"y_formula": [xlwt.Formula("1+1")] * 6}
    for k, (header, cells) in enumerate((PANEL | formulas).items()):
        sheet.write(2, k, header)
        for row, cell in enumerate(cells, 3):
            sheet.write(row, k, cell, as_date if header == "t" else xlwt.Style.default_style)
    book.save("panel.xls")


def workbook_with_formulas():
    with xlsxwriter.Workbook("formulas.xlsx", {"default_date_format": "yyyy-mm-dd"}) as book:
        sheet = book.add_worksheet()
        for k, (header, cells) in enumerate(PANEL.items()):
            sheet.write_column(0, k, [header, *cells])
        sheet.write_row(0, 5, ["y_saved", "y_unsaved"])
        for row, value in enumerate(PANEL["y"], 1):
            sheet.write_formula(row, 5, f"=E{row + 1}", value="#N/A" if value is None else value)
            sheet.write_formula(row, 6, f"=E{row + 1}")  # saved as 0


def matlab_73():
    vectors = {name: np.array(PANEL[name], dtype=float)[:, None] for name in ("id", "x", "y")}
    vectors["t"] = np.array([[day.toordinal() + 366.0] for day in MONTHS])
    vectors["d"] = np.array([[word or ""] for word in PANEL["d"]], dtype=object)
    saved = {"buses": vectors, "wide": np.ones((2, 3)), "note": "two buses"}
    hdf5storage.savemat("struct73.mat", saved, store_python_metadata=False, truncate_existing=True)


def sas_catalog():
    library = ctypes.CDLL("libreadstat.so.1")
    pointer = ctypes.c_void_p
    library.readstat_writer_init.restype = pointer
    library.readstat_add_label_set.restype = pointer
    doubles = 5  # READSTAT_TYPE_DOUBLE
    with open("formats.sas7bcat", "wb") as file:

        @ctypes.CFUNCTYPE(ctypes.c_ssize_t, pointer, ctypes.c_size_t, pointer)
        def write(content, size, _):
            return file.write(ctypes.string_at(content, size))

        writer = pointer(library.readstat_writer_init())
        library.readstat_set_data_writer(writer, write)
        labels = pointer(library.readstat_add_label_set(writer, doubles, b"CHOICE"))
        library.readstat_label_double_value(labels, ctypes.c_double(1), b"keep")
        library.readstat_label_double_value(labels, ctypes.c_double(0), b"replace")
        library.readstat_begin_writing_sas7bcat(writer, None)
        library.readstat_end_writing(writer)


if __name__ == "__main__":
    old_workbook()
    workbook_with_formulas()
    matlab_73()
    sas_catalog()
