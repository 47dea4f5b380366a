"""The same two labels, as people and programs save them."""

CSV = "onset,offset,label\n0.1,0.25,a\n1.125,1.5,\u00e9 b\n"
RAVEN = "Selection\tView\tChannel\tBegin Time (s)\tEnd Time (s)\tLow Freq (Hz)\t"
SAVED = {
    "audacity": "0.100000\t0.250000\ta\n\\\t500.0\t8000.0\n1.125000\t1.500000\t\u00e9 b\n",
    "audacity in german": "0,100000\t0,250000\ta\n1,125000\t1,500000\t\u00e9 b\n",
    "spaces": "0.1  0.25  a\n1.125 1.5   \u00e9 b\n",
    "raven": RAVEN
    + "Peak Amp (U)\tWho\n1\tWaveform 1\t1\t0.1\t0.25\t0\t7\ta\n1\tSpectrogram 1\t1\t0.1\t0.25\t0\t"
    "\ta\n2\tSpectrogram 1\t1\t1.125\t1.5\t0\t\t\u00e9 b\n",
    "no header": CSV.partition("\n")[2],
    "excel": 'sep=;\r\nBird 7;;\r\n;;\r\n"Label";Onset (s);OFFSET (S);\r\na;0,1;0,25;\r\n;;\r\n'
    '"\u00e9 b";1,125;1,5;\r\n',
    "quoted decimal commas": 'onset,offset,label\n"0,1","0,25",a\n"1,125","1,5",\u00e9 b\n',
    "pandas": ",startTime,endTime,notes,name\n0,1e-1,0.25,x,a\n1,1.125,1.5,,\u00e9 b\n",
    "r": '"onset" "offset" "label"\n0.1 0.25 "a"\n1.125 1.5 "\u00e9 b"\n',
    "milliseconds": "onset_ms, duration_ms, syllable\n100, 150, a\n1125, 375, \u00e9 b\n",
    "clock": "# notes\nStart,End,Type\n0:00.1,0:00.25,a\n00:00:01.125,0:01.5,\u00e9 b\n",
    "both units": "onset_sample,offset_sample,onset_s,offset_s,label\n1,2,0.1,0.25,a\n"
    "3,4,1.125,1.5,\u00e9 b\n",
    "pasted together": CSV.replace("a\n1", "a\nonset,offset,label\n1"),
    "decomposed accent": CSV.replace("\u00e9", "e\u0301"),
    "units in cells": CSV.replace("0.1,", "100ms,").replace("1.5", "\uff11.5 s"),
    "old mac": CSV.replace("\n", "\r"),
    **{name: CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le")},
}
