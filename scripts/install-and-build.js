// npm run build. Unlike `prepare`, which a package manager runs after its own install, it may find nothing installed.
import { installAndBuild } from './workspace.js';

installAndBuild();
