function mpc = three_buses
% A feeder that was made up for these tests. r in Ω and c in µF were turned to per unit.
mpc.version = '2';
mpc.baseMVA = 12.5;
mpc.bus = [
	1	3	0	0	0	0	1	1	0	12.5	1	1.1	0.9;
	2	1	1.25	0.5	0	0	1	1	0	12.5	1	1.1	0.9;
	3	1	2	-0.125	0	0.3	1	1	0	12.5	1	1.1	0.9;
];
mpc.gen = [
	1	3.5	0	10	-10	1.025	12.5	1	10	0;
];
mpc.branch = [
	1	2	0.01	0.05	0	0	0	0	0	0	1	-360	360;
	2	3	0.02	0.06	0.001	0	0	0	0	0	1	-360	360;
];
mpc.gencost = [
	2	0	0	3	0.5	20	0;
];
