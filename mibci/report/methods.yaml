# For methods.md. Each description completes "`label` was ...". A reference is listed if its key is in the paragraph.
models:
  adaptive: a logistic regression on Riemannian tangent vectors (Barachant et al. 2012), blended with CCACSP (Noh and de Sa 2013) and LDA
  atcnet: ATCNet (Altaheri et al. 2022)
  bandpower: band power at C3 and C4 with pairwise LDAs (Wang et al. 2007)
  ccacsp: CCACSP (Noh and de Sa 2013) with LDA on the log-variances of 3 filters a class
  cnn: EEGNet (Lawhern et al. 2018)
  cnn6: a convolutional network of six layers, after Jana et al.
  csp: CSP (Ramoser et al. 2000) with LDA on the log-variances of 3 filters a class
  csp_ajd: multiclass CSP by joint diagonalisation (Grosse-Wentrup and Buss 2008) with a logistic regression
  csp_ovo: one-versus-one CSP in a band and window that were searched on the calibration (Wang et al. 2007)
  cssp: CSSP (Lemm et al. 2005) with LDA on the log-variances of 3 filters a class
  deep_ccacsp: CCACSP (Noh and de Sa 2013) with LDA, whose band edges and shrinkage were learnt through the solver
  deep_csp: CSP (Ramoser et al. 2000) with LDA, whose band edges and shrinkage were learnt through the solver
  deep_cssp: CSSP (Lemm et al. 2005) with LDA, whose band edges and shrinkage were learnt through the solver
  emg: LDA on the log power of the EMG channels
  ensemble: a weighted sum of the logits of mibci's multiview and powernet
  fbcsp: filter-bank CSP (Ang et al. 2008) with LDA
  fft_svm: an RBF support vector machine on low-frequency Fourier coefficients, after Harrigan et al.
  module: the network
  multiview: mibci's multiview, a ridge regression on each of several Riemannian tangent vectors (Barachant et al. 2012)
  pca: LDA on the principal components of the flattened window, after Jana et al.
  powernet: mibci's powernet, a network of learnt spatial filters and frequency weights with log power
  psd_select: LDA on selected bins of Welch spectra, after Jana et al.
  shallow: ShallowConvNet (Schirrmeister et al. 2017)
  sklearn: the scikit-learn estimator
  tangent: a logistic regression on Riemannian tangent vectors (Barachant et al. 2012)
  tsmnet: TSMNet (Kobler et al. 2022)
  welch: LDA on Welch spectra, after Jana et al.
references:
  Altaheri et al. 2022: Altaheri, Muhammad and Alsulaiman (2022). Physics-informed attention temporal convolutional network for EEG-based motor imagery classification. IEEE Transactions on Industrial Informatics.
  Ang et al. 2008: Ang, Chin, Zhang and Guan (2008). Filter bank common spatial pattern (FBCSP) in brain-computer interface. IJCNN.
  Barachant et al. 2012: Barachant, Bonnet, Congedo and Jutten (2012). Multiclass brain-computer interface classification by Riemannian geometry. IEEE Transactions on Biomedical Engineering.
  Grosse-Wentrup and Buss 2008: Grosse-Wentrup and Buss (2008). Multiclass common spatial patterns and information theoretic feature extraction. IEEE Transactions on Biomedical Engineering.
  Holm 1979: Holm (1979). A simple sequentially rejective multiple test procedure. Scandinavian Journal of Statistics.
  Jayaram and Barachant 2018: "Jayaram and Barachant (2018). MOABB: trustworthy algorithm benchmarking for BCIs. Journal of Neural Engineering."
  Kobler et al. 2022: Kobler, Hirayama, Zhao and Kawanabe (2022). SPD domain-specific batch normalization to crack interpretable unsupervised domain adaptation in EEG. NeurIPS.
  Lawhern et al. 2018: "Lawhern et al. (2018). EEGNet: a compact convolutional neural network for EEG-based brain-computer interfaces. Journal of Neural Engineering."
  Lemm et al. 2005: Lemm, Blankertz, Curio and Müller (2005). Spatio-spectral filters for improving the classification of single trial EEG. IEEE Transactions on Biomedical Engineering.
  Noh and de Sa 2013: Noh and de Sa (2013). Canonical correlation approach to common spatial patterns. IEEE/EMBS Conference on Neural Engineering.
  Ramoser et al. 2000: Ramoser, Müller-Gerking and Pfurtscheller (2000). Optimal spatial filtering of single trial EEG during imagined hand movement. IEEE Transactions on Rehabilitation Engineering.
  Schirrmeister et al. 2017: Schirrmeister et al. (2017). Deep learning with convolutional neural networks for EEG decoding and visualization. Human Brain Mapping.
  Wang et al. 2007: Wang, Hong, Gao and Gao (2007). Implementation of a brain-computer interface based on three states of motor imagery.
  Jana et al.: Jana, Karnei and Keshari. Decoding motor imagery with various machine learning techniques.
  Harrigan et al.: Harrigan, Pereslete, Sun, Farrington and Donahue. Motor-imagery based brain-computer interface for external device control.
