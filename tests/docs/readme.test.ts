import t from 'tap';
import { GUIDES } from './guides/index.ts';
import { testPages } from './reader.ts';

testPages(t, GUIDES.readme);
