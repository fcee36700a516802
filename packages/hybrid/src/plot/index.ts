export { type LinePlot, linePlot, type PlotPanel, type PlotSeries } from './line-plot.ts';
