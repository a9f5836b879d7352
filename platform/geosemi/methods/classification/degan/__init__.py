"""DEGAN (Li et al., 2022): a GAN and a fine-tuned encoder, whose features an SVM reads."""
