export { DURATION_MS_MAX } from '../settings/duration.js';
