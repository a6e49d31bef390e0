! The start of every model here: a source and a mile of coupled line to bus a.
clear
new circuit.test bus1=s basekv=12.47 pu=1.02 r1=0.1 x1=0.8 r0=0.3 x0=1.6
new line.trunk bus1=s bus2=a length=1 units=mi r1=0.3 x1=0.6 r0=0.8 x0=1.9 c1=12 c0=5
new load.base bus1=a.1 phases=1 kv=7.2 kw=300 kvar=100
