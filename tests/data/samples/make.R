# Writes the samples that need R, with haven, bit64, data.table and openxlsx. Run it here.
library(haven)

months <- rep(c("2001-03-01", "2001-04-01", "2001-05-01"), 2) # the clocks change in March
panel <- data.frame(
  id = rep(1:2, each = 3),
  t = as.Date(months),
  x = c(0, 1, 2, 5, NA, 0),
  d = c("keep", "keep", "replace", "keep", "replace", NA),
  y = c(0.5, 1234.5, NA, -1, 0.1, 2)
)
codes <- c(1, 1, 0, 1, 0, NA) # the reverse of the labels' positions
labels <- c(keep = 1, replace = 0)
asked <- labelled_spss(c(1, 1, 0, 1, 0, 9), c(labels, refused = 9), na_values = 9)
ranged <- labelled_spss(c(0, 1, 2, 5, -7, 0), na_range = c(-9, -1))
letter <- labelled(c("K", "K", "R", "K", "R", NA), c(keep = "K", replace = "R"))

# One frame, with each way to hold the panel's columns, and many that hold no column at all.
kinds <- panel
kinds$d_factor <- factor(panel$d, levels = c("replace", "keep"))
kinds$d_addna <- addNA(factor(panel$d))
kinds$d_labelled <- labelled(codes, labels)
kinds$d_tagged <- labelled(c(codes[1:5], tagged_na("a")), c(labels, refused = tagged_na("a")))
kinds$d_spss <- asked
kinds$d_letter <- letter
kinds$d_coded <- labelled(panel$d, c("Carry on" = "keep", "New engine" = "replace"))
kinds$d_foreign <- structure(codes, value.labels = c(keep = "1", replace = "0"))
kinds$d_logical <- panel$d == "replace"
kinds$x_integer64 <- bit64::as.integer64(panel$x)
kinds$x_factor <- factor(as.integer(panel$x))
kinds$x_text <- as.character(as.integer(panel$x))
kinds$x_range <- ranged
kinds$x_matrix <- matrix(panel$x)
kinds$x_odd <- structure(panel$x, class = "furlongs")
kinds$id_long <- bit64::as.integer64("9007199254740992") + rep(0:1, each = 3)
kinds$t_idate <- data.table::as.IDate(months)
kinds$t_berlin <- as.POSIXct(months, tz = "Europe/Berlin")
kinds$t_evening <- as.POSIXct(paste(months, "23:30"), tz = "America/Los_Angeles")
kinds$t_fields <- as.POSIXlt(months, tz = "Asia/Tokyo")
kinds$t_no_zone <- structure(kinds$t_berlin, tzone = "")
kinds$t_odd_zone <- structure(kinds$t_berlin, tzone = "Mars/Olympus")
kinds$t_infinite <- c(panel$t[1:5], as.Date(Inf, origin = "1970-01-01"))
kinds$sequence <- 1:6
kinds$latin <- iconv(rep("caf\u00e9", 6), "UTF-8", "latin1")
kinds$lists <- I(list(1, 1:2, "a", NULL, mean, quote(a + b)))
kinds$wide <- matrix(1:12, 6)
kinds$nested <- data.frame(a = 1:6)
kinds$complex <- complex(real = 1:6, imaginary = 1)
saveRDS(kinds, "kinds.rds")
kinds$bytes <- as.raw(1:6)
kinds$places <- I(rep(list(as.environment("package:stats")), 6))
suppressWarnings(saveRDS(kinds[c(names(panel), "bytes", "places")], "raw.rds"))

saveRDS(panel, "ascii.rds", ascii = TRUE)
saveRDS(data.table::as.data.table(panel), "data_table.rds", compress = "xz")
saveRDS(1:3, "vector.rds")
notes <- data.frame(note = "none")
fit <- lm(y ~ x, panel)
save(notes, panel, fit, file = "workspace.RData")
first <- panel[1:3, ]
save(panel, first, file = "two.rda", version = 2, compress = "bzip2")

spss <- transform(panel, x = ranged, d = asked)
spss$d_letter <- labelled_spss(c("K", "K", "R", "K", "R", "?"), attr(letter, "labels"), "?")
spss$t_clock <- as.POSIXct(paste(months, "23:30"), tz = "UTC")
write_sav(spss, "panel.sav")
write_sav(spss, "panel.zsav", compress = "zsav")

sas <- transform(panel, d = ifelse(is.na(d), "", d), t_clock = spss$t_clock)
sas$x[5] <- tagged_na("A")
sas$d_format <- structure(codes, format.sas = "CHOICE")
write_sas(sas, "panel.sas7bdat")
write_xpt(sas, "panel.xpt", version = 5, name = "BUSES")

sheet <- transform(panel, y_unsaved = paste0("E", 2:7))
class(sheet$y_unsaved) <- c("character", "formula")
book <- openxlsx::buildWorkbook(sheet, creator = "")
openxlsx::saveWorkbook(book, "from_r.xlsx", overwrite = TRUE)
