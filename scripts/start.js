// npm start [-- ARGUMENTS OF serve]
import { installAndBuild } from './workspace.js';

installAndBuild();
// In this process, so that its signals reach the proxy.
process.argv.splice(2, 0, 'serve');
await import('../dist/cli.js');
